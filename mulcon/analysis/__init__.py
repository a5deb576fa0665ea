"""Design in, numbers out: loci, margins, stability and dominance."""
