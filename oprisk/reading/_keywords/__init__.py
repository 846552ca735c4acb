"""The caller's keywords, checked, with any file of rates or prices read in."""
