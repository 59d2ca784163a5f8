"""The date at which a model's streams begin."""

from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.errors import InputError
from jtraffic.models.base import Model
from jtraffic.models.calendar import zones
from jtraffic.models.calendar.profile import Calendar, calendar_of

When = str | datetime | date | np.datetime64


class Start(NamedTuple):
    """When streams begin, in seconds since 1970, and the zone whose clocks show their dates."""

    seconds: float
    zone: str

    @classmethod
    def of(cls, when: When, model: Model) -> "Start":
        """A date that names no zone is on the clocks of the model's."""
        try:
            moment = datetime.fromisoformat(str(when).strip())
        except ValueError:
            raise InputError(f"the start {str(when)!r} is no date; write 2027-03-01 or 2027-03-01T08:30") from None
        require(1971 <= moment.year <= 2200, f"the start is in {moment.year}; give a year from 1971 to 2200")
        calendar, offset = dated_calendar(model), moment.isoformat()[-6:] if moment.tzinfo else "UTC"
        zone = calendar.zone if calendar and calendar.zone != "UTC" else offset
        return cls(moment.replace(tzinfo=moment.tzinfo or zones.time_zone(zone)).timestamp(), zone)

    def __str__(self) -> str:
        moment = datetime.fromtimestamp(self.seconds, zones.time_zone(self.zone))
        return (moment.replace(tzinfo=None) if self.zone == "UTC" else moment).isoformat(timespec="seconds")


def dated_calendar(model: Model) -> Calendar | None:
    """Growth gives a model without dates a calendar too, which stays at the first instant of 1970."""
    calendar = calendar_of(model)
    return calendar if calendar and np.asarray(calendar.present) else None
