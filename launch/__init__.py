"""The scripts that start runs, and the Python part of `reproduce.sh`."""
