# DOLFINx, and all else that conda-forge has of what dolfinx-tfpe needs. docs/install.md goes on.
name: tfpe
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=real*
  - mpich
  - click>=8.1
  - emcee>=3.1.4
  - h5py>=3.11
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - netcdf4>=1.7.1
  - numpy>=2
  - pillow>=10
  - pydantic>=2.8
  - rich>=13
  - scipy>=1.13
  - threadpoolctl>=3.1
  - pip
