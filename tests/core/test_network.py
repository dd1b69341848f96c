"""benchmarks/two_hosts.py makes real runs on two hosts."""

import pytest

from eegmeg_fenicsx.core import compat

BOTH = "MPICH Version:      5.0.2\nMPICH Device:       ch4:ucx ofi\n"


def test_only_ucx_over_plain_ethernet_is_doubted(tmp_path, monkeypatch):
    monkeypatch.delenv("MPIR_CVAR_CH4_NETMOD", raising=False)
    monkeypatch.setattr(compat, "_RDMA_DEVICES", tmp_path / "devices")
    with pytest.warns(RuntimeWarning, match="MPIR_CVAR_CH4_NETMOD=ofi"):
        compat.doubt_the_network(BOTH)
    for other in ("Open MPI v5.0.8", BOTH.replace("ucx ", "")):
        compat.doubt_the_network(other)
    with monkeypatch.context() as patch:
        patch.setenv("MPIR_CVAR_CH4_NETMOD", "ucx")
        compat.doubt_the_network(BOTH)
    (tmp_path / "devices" / "mlx5_0").mkdir(parents=True)
    compat.doubt_the_network(BOTH)
