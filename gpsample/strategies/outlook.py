"""`Outlook` is another name for `Believer`."""

from gpsample.search.believer import Believer as Outlook

__all__ = ["Outlook"]
