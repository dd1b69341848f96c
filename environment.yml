# eegmeg-fenicsx on the FEniCS project's own DOLFINx. In a clone:
#   micromamba create --file environment.yml    (or: conda env create --file environment.yml)
name: eegmeg
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  # Left alone, the solver may pick BLIS and the reference LAPACK, which are slow, and can spin for minutes.
  - libblas=*=*openblas
  - mpich
  - mpi4py
  # It must share DOLFINx's HDF5. PyPI's h5py brings another, and then fails with "Not a datatype".
  - h5py
  # These come from here too, so that pip has no reason to replace DOLFINx's NumPy.
  - numba
  - scipy
  - pip>=25.1
  # All else is what pyproject.toml asks for.
  - pip:
      - --editable .[system-fenicsx]
