"""The suite of stated uncertainty: do the intervals hold a truth that is known?"""
