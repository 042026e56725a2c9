"""`python -m sleepjax.main --config=...` is `sleepjax train --config=...`."""

import sys

from sleepjax import cli

if __name__ == "__main__":
    named = sys.argv[1:2] and sys.argv[1] in (*cli.COMMANDS, "--version")
    sys.exit(cli.main(sys.argv[1:] if named else ["train", *sys.argv[1:]]))
