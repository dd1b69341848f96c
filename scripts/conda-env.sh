#!/usr/bin/env bash
# Build environment.yml in the folder given, with the test tools. It is built again when its recipe changes.
set -euo pipefail
cd -P "$(dirname "$0")/.."

prefix=$(realpath --canonicalize-missing "${1:?Usage: $0 FOLDER}")
STAMP=$prefix/eegmeg.stamp
# pip must leave these as conda-forge built them. The rest get the lock file's versions.
FROM_CONDA='dolfinx-solver-real|fenics-.*|mpi4py|mpich|h5py|numpy|scipy|numba|llvmlite|cffi|pycparser|setuptools|packaging'

fail() {
  echo "$*" >&2
  exit 1
}

command -v micromamba >/dev/null || fail "micromamba is not on PATH. Install it, or use environment.yml with conda."
[[ ! -e $prefix || -d $prefix/conda-meta ]] || fail "$prefix exists, and is no conda environment. Name another folder."

conda_recipe=$(sha256sum <environment.yml)
pip_recipe=$(cat requirements.lock pyproject.toml - <<<"$PWD" | sha256sum)
built=$(cat "$STAMP" 2>/dev/null || true)
[[ $built != "$conda_recipe$pip_recipe" ]] || exit 0

PIP_CONSTRAINT=$(mktemp)
export PIP_CONSTRAINT
trap 'rm -f "$PIP_CONSTRAINT"' EXIT
grep --only-matching '^[a-z0-9][^ ]*' requirements.lock | grep --invert-match -E "^($FROM_CONDA)==" >"$PIP_CONSTRAINT"

rm -f "$STAMP"
if [[ $built != "$conda_recipe"* ]]; then
  echo "Building environment.yml in $prefix, about 4 GB."
  PIP_QUIET=2 micromamba create --quiet --yes --prefix "$prefix" --file environment.yml >/dev/null
fi
"$prefix/bin/python" -m pip install -qq --group dev --editable '.[system-fenicsx]'
echo "$conda_recipe$pip_recipe" >"$STAMP"
