cmake_minimum_required(VERSION 3.18)
project(kaldiext LANGUAGES CXX)

option(KALDIEXT_PYTHON "Build the Python extension (setup.py turns this on)" OFF)
option(KALDIEXT_TESTS "Build the C++ unit tests" ON)
option(KALDIEXT_WERROR "Treat warnings as errors" OFF)
option(KALDIEXT_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(KALDIEXT_FUZZ "Build the libFuzzer harness (needs Clang; implies the sanitizers)" OFF)

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

add_compile_options(-Wall -Wextra $<$<BOOL:${KALDIEXT_WERROR}>:-Werror>)
if(KALDIEXT_SANITIZE OR KALDIEXT_FUZZ)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -g1)
  add_compile_options($<IF:$<BOOL:${KALDIEXT_FUZZ}>,-O1,-O0>)  # Unit tests wait on the compiler.
  add_link_options(-fsanitize=address,undefined)
endif()
if(KALDIEXT_FUZZ)
  add_compile_options(-fsanitize=fuzzer-no-link)
endif()

# The core: no Python, and no library but the standard one.
file(GLOB_RECURSE core_sources CONFIGURE_DEPENDS RELATIVE ${PROJECT_SOURCE_DIR} csrc/*.cc)
list(FILTER core_sources EXCLUDE REGEX "^csrc/(python/|tests/|runtime/simd/kernels)")
add_library(kaldiext_core STATIC ${core_sources})
target_include_directories(kaldiext_core PUBLIC csrc)
# Most of a file's compile time goes on the same few templates, so several are compiled as one.
set_target_properties(kaldiext_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 13)
find_package(Threads REQUIRED)
target_link_libraries(kaldiext_core PUBLIC Threads::Threads)

# One kernel source, compiled for each instruction set.
function(add_kernels target isa width registers)
  add_library(kernels_${isa} OBJECT ${PROJECT_SOURCE_DIR}/csrc/runtime/simd/kernels.cc)
  target_include_directories(kernels_${isa} PRIVATE ${PROJECT_SOURCE_DIR}/csrc)
  target_compile_definitions(kernels_${isa} PRIVATE
    KX_ISA=${isa} KX_WIDTH=${width} KX_REGISTERS=${registers})
  target_compile_options(kernels_${isa} PRIVATE -ffp-contract=fast -fno-math-errno ${ARGN})
  # Instrumenting the unrolled kernels is slow, and they hold no parser.
  if(KALDIEXT_FUZZ)
    target_compile_options(kernels_${isa} PRIVATE -fno-sanitize=all -O1)
  elseif(KALDIEXT_SANITIZE)
    target_compile_options(kernels_${isa} PRIVATE -fno-sanitize=undefined -O0)
  endif()
  target_sources(${target} PRIVATE $<TARGET_OBJECTS:kernels_${isa}>)
endfunction()

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #ifndef __x86_64__
  #error
  #endif
  int main() {}" KALDIEXT_X86)
check_cxx_source_compiles("
  #ifndef __aarch64__
  #error
  #endif
  int main() {}" KALDIEXT_ARM)
if(KALDIEXT_X86)
  target_compile_definitions(kaldiext_core PRIVATE KX_X86)
  add_kernels(kaldiext_core portable 4 16)
  add_kernels(kaldiext_core avx2 8 16 -mavx2 -mfma)
  add_kernels(kaldiext_core avx512 16 32 -mavx512f -mavx512vl -mavx512bw -mavx2 -mfma)
else()
  add_kernels(kaldiext_core portable 4 32)
endif()
if(KALDIEXT_ARM)
  target_compile_definitions(kaldiext_core PRIVATE KX_ARM)
  add_kernels(kaldiext_core neon 4 32 -DKX_NEON)
endif()

if(KALDIEXT_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  file(GLOB binding_sources CONFIGURE_DEPENDS csrc/python/*.cc)
  pybind11_add_module(_core NO_EXTRAS ${binding_sources})
  target_link_libraries(_core PRIVATE kaldiext_core)
  # The bindings only pass arguments on, but at -O1 freeing an array would walk its elements.
  target_compile_options(_core PRIVATE -O2)
  set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 5)
endif()

if(KALDIEXT_TESTS)
  enable_testing()
  add_subdirectory(csrc/tests)
endif()
