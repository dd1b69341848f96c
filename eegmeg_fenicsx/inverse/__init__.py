"""From a lead field and data to sources: hyperpriors, IAS, samplers and their summaries."""
