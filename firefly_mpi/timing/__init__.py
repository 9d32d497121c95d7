"""When a merger peaks in each detector, measured from the strain."""
