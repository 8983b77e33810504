"""Working together under MPI. One rank, many ranks and idle ranks share every code path."""
