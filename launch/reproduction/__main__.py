"""The entry point that `launch/reproduce.sh` starts."""

import io
import signal
import sys

# Nothing needs saving until a run starts, and a traceback from the slow imports would be noise.
signal.signal(signal.SIGINT, signal.SIG_DFL)

if __name__ == "__main__":
    import jax

    from launch.reproduction.running import main

    # This process only checks configs. If it held the accelerator, the runs could not use it.
    jax.config.update("jax_platforms", "cpu")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every encoding has the letter κ.
    sys.exit(main(sys.argv[1:]))
