"""`python -m jtraffic.cli`, for when the `jtraffic` script is not on the path."""

from jtraffic.cli import main

if __name__ == "__main__":
    main(prog_name="jtraffic")
