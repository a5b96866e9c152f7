"""`python -m headfirst` is the `headfirst` command."""

from _headfirst_commands import headfirst

if __name__ == "__main__":
    headfirst()
