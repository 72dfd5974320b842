"""The command that trains the networks that find damage."""

from .cleaning.training.command import main

if __name__ == "__main__":
    main()
