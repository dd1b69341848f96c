#!/usr/bin/env bash
# Run the tests serially, the collective ones on 3 ranks, and a chosen few on 2. Arguments go to pytest.
# ENVIRONMENT names the folder of another Python environment than .venv.
set -uo pipefail
cd "$(dirname "$0")/.."

NO_TESTS=5
# Three ranks find most faults, since their shares are uneven and may be empty. These depend on the number.
ON_TWO_RANKS=(tests/head/test_{distribute,partition}.py tests/forward/solvers tests/inverse/mcmc tests/io/results)

PATH=$(realpath "${ENVIRONMENT:-.venv}")/bin:$PATH
logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT
failed=()
export EEGMEG_TEST_CACHE=$logs/cache
# Processes outnumber the cores here, so idle BLAS threads and waiting ranks must not spin.
export OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive MPIR_CVAR_ENABLE_HEAVY_YIELD=1
# As the command does for itself, since fresh memory is dear: see docs/performance.md.
export NUMPY_MADVISE_HUGEPAGE=0 MALLOC_MMAP_THRESHOLD_=134217728 MALLOC_TRIM_THRESHOLD_=268435456
# MNE's boundary elements are small here, and would take longer to compile than to run.
export MNE_USE_NUMBA=false

echo "== 1 rank"
timeout --foreground --kill-after 10 1800 python -m pytest -q --durations 5 \
  --numprocesses 2 --dist loadfile "$@" || failed+=(1)

# Rank 0 writes to the terminal and the others to logs. Through mpi4py, a rank that fails a test aborts
# the rest, which may be waiting for it. Only faulthandler can end a rank that is stuck inside an MPI call.
one_rank='
  rank=${PMI_RANK:-${PMIX_RANK:-$OMPI_COMM_WORLD_RANK}}
  [ "$rank" = 0 ] || exec >"$0/rank-$rank.log" 2>&1
  exec python -u -m mpi4py -m pytest -q -m parallel -p no:cacheprovider --exitfirst --durations 5 \
    --basetemp "$0/tmp-$rank" --timeout 0 -o faulthandler_timeout=300 -o faulthandler_exit_on_timeout=true "$@"'

on_ranks() {
  local ranks=$1 status
  shift
  echo "== $ranks ranks"
  mkdir "$logs/$ranks"
  timeout --foreground --kill-after 10 1200 mpirun -n "$ranks" sh -c "$one_rank" "$logs/$ranks" "$@" </dev/null
  status=$?
  if ((status != 0 && !(status == NO_TESTS && chosen))); then
    failed+=("$ranks")
    tail --verbose --lines 60 "$logs/$ranks"/*.log
  fi
}

chosen=$#
on_ranks 3 "$@"
on_ranks 2 -o "testpaths=${ON_TWO_RANKS[*]}" "$@"

if ((${#failed[@]})); then
  echo "Tests failed with these numbers of ranks: ${failed[*]}" >&2
  exit 1
fi
