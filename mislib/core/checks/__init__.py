"""Checks that several methods share. Each refuses, or returns its cautions."""
