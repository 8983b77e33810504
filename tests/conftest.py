"""Tests use one thread, as a rank does."""

from hpcsep.parallel import threads

threads.limit_threads()
