# The compiled stack of ./run, CI and the Docker image.
name: wems
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - hypre
  - mumps-mpi
  - mpich
  - mpi4py
  - c-compiler
  - libblas=*=*openblas  # left to itself, the solver may pair BLIS with the slow reference LAPACK
  - numba>=0.61,<0.69  # as in pyproject.toml
  - numpy>=2
  - scipy>=1.15
  - psutil
  - threadpoolctl>=3
  - tqdm
  - matplotlib-base
  - pillow
  - pyvista
  - pip
  # For the tests alone. The package needs none of them.
  - dolfinx_mpc=0.11
  - festim=2.1
  - io4dolfinx
