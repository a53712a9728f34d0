"""Families of correlation functions, and the parameters that each has to fit."""
