"""The statistics that ``kernel="auto"`` weighs. Each is set up from the pooled rows, without their labels."""
