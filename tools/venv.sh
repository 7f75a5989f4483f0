# Source this to get a .venv with the checkout installed in it, and on PATH. Arguments are extras.
# It installs again only when the extras, the package's metadata or the C++ have changed.

kaldiext_venv() {
  local root extras stamp
  root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
  extras=$(IFS=,; echo "$*")
  stamp=$root/.venv/installed-$extras
  [ -x "$root/.venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$root/.venv" || return
  export PATH=$root/.venv/bin:$PATH
  if [ -e "$stamp" ] && compgen -G "$root/kaldiext/_core*.so" > /dev/null &&
    [ -z "$(find "$root"/{csrc,CMakeLists.txt,pyproject.toml,setup.py} -type f -newer "$stamp")" ]; then
    return
  fi
  echo "Building kaldiext in $root/.venv; the first time takes a few minutes" >&2
  # The build tools stay in the environment, so that a later build can reuse the objects.
  python -m pip install -q "setuptools>=77" "pybind11>=2.12" "cmake>=3.18" ninja &&
    KALDIEXT_BUILD_DIR=$root/build/python \
      python -m pip install -q --no-build-isolation -e "$root${extras:+[$extras]}" &&
    for extras in "$extras" "" "$@"; do touch "$root/.venv/installed-$extras"; done
}

kaldiext_venv "$@"
