"""Running a simulator on a study's points."""
