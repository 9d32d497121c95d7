"""From a configuration to a result: build the problem, run the job, assemble the record."""
