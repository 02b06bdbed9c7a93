//! Where things lie in a shard's memory. It may be a file that outlives the process, so it says by
//! itself which datagrams had been read and not finished with, wherever the process was killed.
//!
//! | Part | Holds |
//! |---|---|
//! | A page | [`MAGIC`], the sizes, the counts of receipts and seams, and the headers of the last `recvmmsg` |
//! | Serial numbers | For each buffer, when it was lent to the kernel, which fills them in that order. Zero if it is free |
//! | Receipts | The copies of the present round that the kernel has, by socket and by AF_XDP |
//! | Seams | How far each spliced stream has got |
//! | Buffers | Each as io_uring's multishot `recvmsg` lays it out, whatever the back end |

#![forbid(unsafe_code)]

use super::address::ADDRESS_BYTES;

/// Its last character is a version. Memory of another is not read.
pub(super) const MAGIC: [u8; 8] = *b"mcdist\x001";
/// Two `u32`: the buffers, and the most bytes in a packet.
pub(super) const SIZES_OFFSET: usize = 8;
/// A `u32` for each list of receipts.
pub(super) const RECEIPT_COUNTS_OFFSETS: [usize; 2] = [16, 20];
pub(super) const SEAM_COUNT_OFFSET: usize = 24;
pub(super) const HEADERS_OFFSET: usize = 64;
/// Datagrams asked for in one `recvmmsg`. Each is a header to prepare, whether it is filled or not.
pub(super) const READ_BATCH: usize = 32;
const PAGE_BYTES: usize = 4096;
/// In each list. Further copies of a round would be sent twice.
pub(super) const MAX_RECEIPTS: usize = 1 << 17;
/// Two for each endpoint. Further streams leap, as they do when nothing is kept.
pub(super) const MAX_SEAMS: usize = 1 << 18;
pub(super) const SEAM_WORDS: usize = 5;

// Within a buffer. The first `u32` is not zero once the length is there.
pub(super) const LENGTH_OFFSET: usize = 8;
/// The source. Its family is zero unless the buffer holds a datagram.
pub(super) const ADDRESS_OFFSET: usize = 16;
/// The destination (`IP_ORIGDSTADDR`), which is cut off after its port to save a cache line.
pub(super) const CONTROL_OFFSET: usize = ADDRESS_OFFSET + ADDRESS_BYTES;
pub(super) const CONTROL_BYTES: usize = PAYLOAD_OFFSET - CONTROL_OFFSET;
pub(super) const PORT_OFFSET: usize = CONTROL_OFFSET + size_of::<libc::cmsghdr>() + 2;
pub(super) const PAYLOAD_OFFSET: usize = 64;

const _: () = assert!(PORT_OFFSET + 2 <= PAYLOAD_OFFSET);
const _: () = assert!(HEADERS_OFFSET + READ_BATCH * size_of::<libc::mmsghdr>() <= PAGE_BYTES);

#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) buffers: usize,
    pub(super) max_packet_bytes: usize,
}

impl Layout {
    pub(super) fn serial(self, buffer: usize) -> usize {
        PAGE_BYTES + 8 * buffer
    }

    pub(super) fn receipts(self, list: usize) -> usize {
        self.serial(self.buffers).next_multiple_of(PAGE_BYTES) + list * 8 * MAX_RECEIPTS
    }

    pub(super) fn seam(self, place: usize) -> usize {
        self.receipts(RECEIPT_COUNTS_OFFSETS.len()) + place * 8 * SEAM_WORDS
    }

    pub(super) fn buffer(self, buffer: usize) -> usize {
        let stride = (PAYLOAD_OFFSET + self.max_packet_bytes).next_multiple_of(64);
        self.seam(MAX_SEAMS) + buffer * stride
    }

    pub(super) fn bytes(self) -> usize {
        self.buffer(self.buffers)
    }
}
