"""The entry point that `launch/reproduce.sh` starts."""

import io
import signal
import sys

if __name__ == "__main__":
    # Outside a run there is nothing to save, so Ctrl-C ends the process without a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every encoding has the letter κ.

    import jax

    # This process only checks configs. If it held the accelerator, the runs could not use it.
    jax.config.update("jax_platforms", "cpu")

    from launch.reproduction.running import main

    sys.exit(main(sys.argv[1:]))
