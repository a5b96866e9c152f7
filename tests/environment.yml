# What `scripts/test today` adds to ../environment.yml.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - dask-core
  - distributed
  - gevent
  - grpcurl
  - ipykernel
  - joblib
  - libboost-devel
  - matplotlib-base
  - pandas
  - pip
  - pytest
  - pytest-xdist
  - scipy
  - selenium
  - pip:
      - protobuf  # conda-forge's lags behind its gRPC, and would hold that back.
