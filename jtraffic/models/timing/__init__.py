"""Wrappers that set when events happen: on the calendar, within the steps of counts, or within sparse rows."""
