"""`python -m bayesmoe`."""

from bayesmoe.cli import main

main()
