#!/usr/bin/env bash
# Run the tests serially, then the collective ones on 2 and 3 ranks. Arguments go to pytest.
set -uo pipefail
cd "$(dirname "$0")/.."

NO_TESTS=5
logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT
failed=()
export EEGMEG_TEST_CACHE=$logs/cache

echo "== 1 rank"
# The two workers' idle BLAS threads would spin on each other's cores.
OPENBLAS_NUM_THREADS=1 timeout --foreground --kill-after 10 1800 .venv/bin/python -m pytest -q --durations 5 \
  --numprocesses 2 --dist loadfile "$@" || failed+=(1)

# Rank 0 writes to the terminal and the others to logs. Through mpi4py, a rank that fails a test aborts
# the rest, which may be waiting for it. Only faulthandler can end a rank that is stuck inside an MPI call.
one_rank='
  rank=${PMI_RANK:-${PMIX_RANK:-$OMPI_COMM_WORLD_RANK}}
  [ "$rank" = 0 ] || exec >"$0/rank-$rank.log" 2>&1
  exec .venv/bin/python -u -m mpi4py -m pytest -q -m parallel -p no:cacheprovider --exitfirst \
    --basetemp "$0/tmp-$rank" --timeout 0 -o faulthandler_timeout=300 -o faulthandler_exit_on_timeout=true "$@"'

for ranks in 2 3; do
  echo "== $ranks ranks"
  mkdir "$logs/$ranks"
  timeout --foreground --kill-after 10 1200 .venv/bin/mpirun -n "$ranks" sh -c "$one_rank" "$logs/$ranks" "$@" </dev/null
  status=$?
  if ((status != 0 && !(status == NO_TESTS && $# > 0))); then
    failed+=("$ranks")
    tail --verbose --lines 60 "$logs/$ranks"/*.log
  fi
done

if ((${#failed[@]})); then
  echo "Tests failed with these numbers of ranks: ${failed[*]}" >&2
  exit 1
fi
