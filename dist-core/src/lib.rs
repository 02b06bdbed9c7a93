//! The data plane of mcdist: RTP fan-out on pinned shards.
