//! A traffic generator for mcdist.
