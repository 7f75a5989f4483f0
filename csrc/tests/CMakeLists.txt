find_package(doctest 2.4.9 REQUIRED)  # Debian's doctest-dev, or Homebrew's doctest.
file(GLOB test_sources CONFIGURE_DEPENDS *_test.cc)
add_executable(kaldiext_tests main.cc parsers.cc ${test_sources})
target_link_libraries(kaldiext_tests PRIVATE kaldiext_core doctest::doctest)
target_compile_definitions(kaldiext_tests PRIVATE KX_SEEDS="${CMAKE_CURRENT_SOURCE_DIR}/seeds")
# The AVX-512 kernels' shapes without its instructions, so that any processor can test their logic.
add_kernels(kaldiext_tests wide 16 32 -Wno-psabi -O1)

foreach(source ${test_sources})
  get_filename_component(suite ${source} NAME_WE)
  add_test(NAME ${suite} COMMAND kaldiext_tests --source-file=*${suite}.cc)
endforeach()

if(KALDIEXT_FUZZ)
  add_executable(kaldiext_fuzz fuzz.cc parsers.cc)
  target_link_libraries(kaldiext_fuzz PRIVATE kaldiext_core)
  target_link_options(kaldiext_fuzz PRIVATE -fsanitize=fuzzer)
endif()
