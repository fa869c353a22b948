# From the top of the checkout:
#
#   docker build -t dgfrac -f docker/Dockerfile .
#   docker run --rm -v "$PWD/results:/dgfrac/results" dgfrac make paper
#   docker run --rm -v "$PWD/results:/dgfrac/results" dgfrac python demos/superconvergence.py
#   docker run --rm --shm-size 1g dgfrac make test

FROM dolfinx/dolfinx:v0.11.0

# PYTHONPATH stays as it is: it leads to the image's DOLFINx.
ENV UCX_TLS=self,sm OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

WORKDIR /dgfrac
COPY . .
RUN PIP_NO_CACHE_DIR=1 make setup
ENV PATH=/dgfrac/.venv/bin:$PATH

CMD ["make", "paper"]
