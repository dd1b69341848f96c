import pytest

from eegmeg_fenicsx.core.parallel import from_root
from eegmeg_fenicsx.inverse.mcmc.focal.sweep import advance
from eegmeg_fenicsx.pipeline import rehearsal


@pytest.mark.parallel
def test_the_process_that_compiles_aside_joins_no_job_and_fills_our_cache(comm):
    assert from_root(comm, lambda: rehearsal._start_compiling().wait(250)) == 0
    assert not rehearsal.is_awaited(advance)
