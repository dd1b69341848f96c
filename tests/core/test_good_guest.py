"""The library inside other programs. Each test is a program of its own, since the faults last."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

SMALL_HEAD = """
import numpy as np
from exact import spread
import eegmeg_fenicsx as em

def small_lead(comm=None, size=0.03):
    head = em.sphere_head([0.09], [0.33], size, comm=comm)
    sensors = [em.Electrodes(0.09 * spread(8)), em.Magnetometers(0.12 * spread(8), spread(8)[::-1])]
    return em.compute_lead_field(head, sensors, em.DipoleSources(head, 0.05 * spread(6)))
"""


@pytest.fixture
def run(tmp_path):
    def run(*parts, ranks=1, **variables):
        (script := tmp_path / "host.py").write_text("\n".join(map(textwrap.dedent, parts)))
        launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
        paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)} | variables
        command = ["timeout", "150", *launcher, sys.executable, "-m", "mpi4py", script]
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL
        )
        assert done.returncode == 0, done.stderr[-3000:]
        return done

    return run


def test_meshing_leaves_signals_and_the_locale_alone(run, tmp_path):
    script = """
        import locale, os, signal
        received = []
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1):
            signal.signal(number, lambda number, frame: received.append(number))
        locale.setlocale(locale.LC_ALL, "C")
        em.sphere_head([0.09], [0.33], 0.03)
        assert locale.setlocale(locale.LC_ALL) == "C"
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1):
            os.kill(os.getpid(), number)
        assert len(received) == 4
    """
    run(SMALL_HEAD, script, EEGMEG_CACHE=str(tmp_path), LC_ALL="C.UTF-8")


def test_a_home_that_is_no_folder_leaves_its_work_to_the_cache(run, tmp_path):
    script = """
        import matplotlib
        assert small_lead().shape == (16, 18)
        assert matplotlib.get_cachedir()
    """
    (home := tmp_path / "home").touch()
    variables = {"HOME": home, "XDG_CACHE_HOME": home / ".cache", "XDG_CONFIG_HOME": home / ".config"}
    assert not run(SMALL_HEAD, script, EEGMEG_CACHE=tmp_path / "cache", **variables).stderr
    assert list((tmp_path / "cache").rglob("*.so"))


def test_forked_workers_compute_and_return_lead_fields_and_results(run):
    script = """
        import multiprocessing

        def work(lead):
            again = small_lead()
            prior = em.GeneralizedGamma.minimum_norm(1e-16)
            return again, em.ias(lead, 1e-8 * lead.local[:, 0], np.repeat([1e-8, 1e-15], 8), prior)

        lead = small_lead()
        lead.matrix
        with multiprocessing.get_context("fork").Pool(1) as pool:
            again, estimate = pool.apply_async(work, [lead]).get(60)
        np.testing.assert_allclose(again.to_numpy(), lead.to_numpy())
        np.testing.assert_allclose(em.to_numpy(estimate.alpha), em.to_numpy(work(lead)[1].alpha))
    """
    run(SMALL_HEAD, script, OMP_NUM_THREADS="2")


def test_one_rank_of_two_works_alone_and_is_heard(run):
    script = """
        from mpi4py import MPI
        if MPI.COMM_WORLD.rank == 1:
            assert small_lead(MPI.COMM_SELF).shape == (16, 18)
            em.DipoleSources(em.sphere_head([0.09], [0.33], 0.03, comm=MPI.COMM_SELF), [[0, 0, 0.093]])
        MPI.COMM_WORLD.barrier()
    """
    assert "Moved 1 source" in run(SMALL_HEAD, script, ranks=2).stderr


def test_a_loop_on_two_ranks_frees_its_petsc_objects(run):
    script = """
        import psutil
        head = em.sphere_head([0.08, 0.09], [0.33, 0.01], 0.01)
        electrodes, sources = em.Electrodes(0.09 * spread(8)), em.DipoleSources.grid(head, 0.02)
        sizes = []
        for _ in range(14):
            em.compute_lead_field(head, electrodes, sources)
            sizes.append(psutil.Process().memory_info().rss / 1e6)
        assert np.median(np.diff(sizes[3:])) < 1.5, sizes
    """
    run(SMALL_HEAD, script, ranks=2)


def test_a_lead_field_outlives_its_head(run):
    script = """
        import gc
        from mpi4py import MPI
        lead = small_lead()
        whole = lead.to_numpy()
        gc.collect()
        others = [MPI.COMM_SELF.Dup() for _ in range(20)]  # these would take the place of a freed one
        assert lead.comm.size == 2
        np.testing.assert_array_equal(lead.to_numpy(), whole)
    """
    run(SMALL_HEAD, script, ranks=2)


def test_an_error_that_drops_a_head_leaves_mpi_working(run):
    script = """
        head, eeg = lambda: em.sphere_head([0.09], [0.33], 0.03), em.Electrodes(0.09 * spread(8))
        for make in (
            head,
            lambda: em.DipoleSources(head(), [0, 0, 0]),
            lambda: em.RaviartThomasSources(head()),
            lambda: em.ForwardProblem(head(), eeg),
            lambda: em.compute_transfer(head(), eeg),
        ):
            try:
                print(make(), 1 / 0)
            except ZeroDivisionError:
                assert head().comm.bcast(1) == 1
    """
    assert not run(SMALL_HEAD, script).stderr


def test_files_are_written_after_dolfinx_has_loaded_its_hdf5(run, tmp_path):
    script = f"""
        from mpi4py import MPI
        import dolfinx.fem.petsc
        import eegmeg_fenicsx as em
        em.save("{tmp_path}/lead.h5", em.LeadField.from_numpy([[2.0], [3.0]], [[0, 0, 0]]))
        assert em.read_lead_field("{tmp_path}/lead.h5").local.sum() == 5
    """
    run(script)


def test_a_late_petsc_init_keeps_its_options_and_warns(run):
    script = """
        import eegmeg_fenicsx as em
        em.LeadField
        import petsc4py
        petsc4py.init(["host", "-host_option", "two words"])
        from petsc4py import PETSc
        assert PETSc.Options().getString("host_option") == "two words"
    """
    assert "PETSc is running already" in run(script).stderr


def test_a_complex_petsc_is_refused(run):
    script = """
        import eegmeg_fenicsx as em, numpy, pytest
        from petsc4py import PETSc
        PETSc.ScalarType = numpy.complex128
        with pytest.raises(ImportError, match="real numbers .* complex128"):
            em.LeadField
    """
    run(script)


def test_the_samplers_and_multigrid_run_without_numba(run):
    script = """
        import warnings
        from eegmeg_fenicsx.forward.solvers import choice
        warnings.simplefilter("ignore", em.SamplingWarning)
        direct = small_lead(size=0.04)
        choice._DIRECT_UNKNOWNS = 0
        lead = small_lead(size=0.04)
        np.testing.assert_allclose(lead.local[:8], direct.local[:8], atol=1e-3 * direct.local[:8].max())
        data, noise = 1e-7 * lead.local[:, 4], np.repeat([1e-8, 1e-15], 8)
        for prior in (None, em.GeneralizedGamma(-1, 1.5, 1e-18)):
            posterior = em.sample(lead, data, noise, prior, draws=10, warmup=20, chains=1)
            assert posterior.amplitudes().argmax() == 1
    """
    run(SMALL_HEAD, script, NUMBA_DISABLE_JIT="1")


def test_ranks_are_counted_by_mpi_and_not_by_the_batch_systems_variables(run):
    script = """
        import os
        os.environ.pop("MPI_LOCALNRANKS", None)  # as under srun
        os.environ.pop("OMPI_COMM_WORLD_LOCAL_SIZE", None)
        from mpi4py import MPI
        from eegmeg_fenicsx.core.runtime import ranks_on_node
        assert ranks_on_node() == MPI.COMM_WORLD.size
    """
    run(script, ranks=2)
    run(script, SLURM_NTASKS_PER_NODE="16")


def test_dolfinx_and_numba_load_while_gmsh_meshes(run, tmp_path):
    script = """
        import sys
        from eegmeg_fenicsx.pipeline.forward import from_files
        from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions

        def mesh_and_leave(*arguments, mesh_head=from_files.mesh_head):
            assert not {"dolfinx", "numba"} & set(sys.modules)
            mesh_head(*arguments)
            sys.exit(not {"dolfinx", "numba"} <= set(sys.modules))

        from_files.mesh_head = mesh_and_leave
        from_files.build_forward(["template"], "biosemi16", ForwardOptions(size=0.015))
        sys.exit(1)
    """
    run(script, EEGMEG_CACHE=str(tmp_path))
