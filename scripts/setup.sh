#!/usr/bin/env bash
# Install the system libraries, and build .venv from requirements.lock.
# An argument names the interpreter. A DOLFINx 0.11 that it can import is used instead of the wheel.
set -euo pipefail
cd -P "$(dirname "$0")/.."

STAMP=.venv/setup.stamp
BORROWED=.venv/existing_dolfinx.pth
DOLFINX_STACK='dolfinx-solver-real|fenics-.*|mpi4py|mpich'
# A compiler for FFCx's forms; Gmsh's libraries; OpenGL without a screen for PyVista.
LIBRARIES=(gcc libc6-dev libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libosmesa6)

fail() {
  echo "make setup: $*" >&2
  exit 1
}

is_recent() {
  "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

has_dolfinx() {
  "$1" - 2>/dev/null <<'PYTHON'
import importlib.util, sys
if importlib.util.find_spec("dolfinx_solver"):
    import dolfinx_solver
import dolfinx, petsc4py
sys.exit(not dolfinx.__version__.startswith("0.11."))
PYTHON
}

# Print the lock file's entries whose names match (1) or do not match (0) a pattern.
locked() {
  awk -v wanted="$1" -v pattern="^($2)==" '/^[a-z0-9]/ { keep = ($0 ~ pattern) == wanted } keep' requirements.lock
}

# The active environment comes first, as it may hold a DOLFINx. pyenv's shims hide versions that are not selected.
find_python() {
  local candidate pyenv=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo ~/.pyenv)}
  for candidate in python3 python python3.{12..14} "$pyenv"/versions/3.{12..14}*/bin/python3 /usr/bin/python3; do
    if is_recent "$candidate"; then
      command -v "$candidate"
      return
    fi
  done
}

# Debian 12 and Ubuntu 22.04 package no recent Python, so uv fetches a standalone one.
fetch_python() {
  local tools
  tools=$(mktemp -d)
  /usr/bin/python3 -m venv "$tools" &&
    "$tools/bin/pip" install -qq --require-hashes --requirement <(locked 1 uv) >&2 &&
    "$tools/bin/uv" python install --no-bin 3.12 >&2 &&
    "$tools/bin/uv" python find --system --managed-python 3.12
  rm -rf "$tools"
}

# Let .venv import what another environment holds, and start it with that environment's launcher.
borrow_dolfinx() {
  local launcher libraries
  "$1" -c 'import sys; print(*filter(None, sys.path), sep="\n")' >"$BORROWED"
  launcher=$(PATH=$(dirname "$1"):$PATH command -v mpirun) || fail "$1 has DOLFINx, but no mpirun is on PATH."
  printf '#!/bin/sh\nexec %q "$@"\n' "$launcher" >.venv/bin/mpirun
  chmod +x .venv/bin/mpirun
  # MPI from a wheel is looked for under the running environment's prefix.
  libraries=$(dirname "$1")/../lib
  if [[ -d $libraries/mpich ]]; then
    ln --symbolic "$libraries"/{mpich,libmpi*} .venv/lib
  fi
}

# A .venv that was moved, or whose creation was cut short, has to be built again.
has_venv() {
  is_recent .venv/bin/python && grep --quiet --no-messages --fixed-strings "$PWD/.venv" .venv/bin/pip
}

fingerprint() {
  cat requirements.lock pyproject.toml | sha256sum
}

# The .venv that is about to be replaced cannot supply its own interpreter.
PATH=${PATH//"$PWD/.venv/bin:"/}
build=true
if (($#)); then
  is_recent "$1" || fail "$1 is not Python 3.12 or later."
  python=$(realpath --no-symlinks "$(command -v "$1")")
  [[ $python != "$PWD"/.venv/* ]] || fail "name a Python outside .venv, which is rebuilt."
elif has_venv; then
  python=.venv/bin/python build=false
else
  python=$(find_python)
fi

# The system's Python comes without venv and without the headers that compiled forms need.
packages=("${LIBRARIES[@]}")
if [[ -z $python ]]; then
  packages+=(ca-certificates python3-dev python3-venv)
elif [[ $(realpath "$python") == /usr/bin/* ]]; then
  packages+=(ca-certificates "$(basename "$(realpath "$python")")"-{dev,venv})
fi
bash scripts/system-packages.sh "${packages[@]}"

if ! $build && [[ -f $STAMP && $(<"$STAMP") == "$(fingerprint)" ]]; then
  exit 0
fi

if $build; then
  python=${python:-$(find_python)}
  python=${python:-$(fetch_python)}
  [[ -n $python ]] || fail "Python 3.12 or later is needed. Install one, then run: make setup PYTHON=/path/to/python"
  echo "Building .venv with $python"
  if has_dolfinx "$python"; then
    echo "Using its DOLFINx 0.11."
    "$python" -m venv --clear .venv
    borrow_dolfinx "$python"
  elif [[ $(uname -sm) == "Linux x86_64" ]]; then
    "$python" -m venv --clear .venv
  else
    fail "the DOLFINx wheel is for Linux x86-64. Activate an environment with DOLFINx 0.11: see docs/install.md."
  fi
fi

skipped=none
[[ -f $BORROWED ]] && skipped=$DOLFINX_STACK
# The other environment stays out of pip's sight, so that .venv gets its own copy of every locked tool.
site=$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')
rm -f "$site/${BORROWED##*/}"
install=(env -u PYTHONPATH .venv/bin/python -m pip install -qq --disable-pip-version-check --no-deps --no-compile)
echo "Installing the locked packages, about 2 GB. This takes a few minutes, once."
locked 0 "$skipped" >.venv/requirements.txt
"${install[@]}" --require-hashes --only-binary :all: --requirement .venv/requirements.txt
"${install[@]}" --no-build-isolation --editable .
[[ -f $BORROWED ]] && cp "$BORROWED" "$site"
# Bytecode halves the start-up, and Python writes none itself under PYTHONDONTWRITEBYTECODE.
.venv/bin/python -W ignore -m compileall -qq -j 0 -x '/tests?/' .venv/lib eegmeg_fenicsx || true
has_dolfinx .venv/bin/python || fail "DOLFINx does not load. See why with: .venv/bin/python -c 'import eegmeg_fenicsx.core.backend, dolfinx'"
echo "Compiling forms and kernels, which takes about a minute."
.venv/bin/python -m eegmeg_fenicsx.pipeline.rehearsal || true # if it fails, the first run compiles instead
fingerprint >"$STAMP"
echo "Ready. Activate the environment with: source .venv/bin/activate"
