"""The `hpcsep` command."""

from hpcsep.parallel import stop, threads


def main() -> None:
    """Run the command line. The stop signal and the thread pools are set up first, before NumPy is imported."""
    stop.listen()
    threads.limit_threads()
    from hpcsep.cli.app import app

    app(prog_name="hpcsep")


if __name__ == "__main__":
    main()
