"""File → schedule. A schedule sets the load on someone's service, so a doubt is an error that names the way out."""

from jtraffic.reading.schedule.read import read_schedule

__all__ = ["read_schedule"]
