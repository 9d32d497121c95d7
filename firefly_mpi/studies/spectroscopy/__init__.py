"""An event's whole analysis, composed of a scan, variations and backgrounds."""
