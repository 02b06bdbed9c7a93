//! The datagrams that an earlier run had read, and had not finished with when it ended.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use super::layout::{
    ADDRESS_OFFSET, HEADERS_OFFSET, LENGTH_OFFSET, Layout, MAGIC, MAX_RECEIPTS, PAYLOAD_OFFSET,
    PORT_OFFSET, READ_BATCH, RECEIPT_COUNTS_OFFSETS, SIZES_OFFSET,
};
use super::{Mapping, Receipt, Recipient, address};

pub(crate) struct Leftover {
    /// Where it arrived, in the family of `from`.
    pub(crate) port: u16,
    pub(crate) from: SocketAddr,
    pub(crate) payload: Box<[u8]>,
    /// Those who have had their copies.
    pub(crate) served: Vec<Recipient>,
}

/// Takes them out of one shard's memory, in the order in which they were read.
pub(crate) fn take_leftovers(file: &File) -> io::Result<Vec<Leftover>> {
    let length = usize::try_from(file.metadata()?.len()).map_err(io::Error::other)?;
    let mapping = Mapping::of_file(file.as_fd(), length)?;
    // SAFETY: the process that wrote to it has ended, and this one does so only further down.
    let bytes = unsafe { std::slice::from_raw_parts(mapping.at(0, length), length) };
    let leftovers = Memory::new(bytes).map(|memory| memory.leftovers());
    // Should this run end before its own memory is kept, the next must not send them again.
    file.write_all_at(&[0; MAGIC.len()], 0)?;
    Ok(leftovers.unwrap_or_default())
}

struct Memory<'a> {
    bytes: &'a [u8],
    layout: Layout,
}

impl<'a> Memory<'a> {
    /// `None` unless it is whole, and of our version.
    fn new(bytes: &'a [u8]) -> Option<Self> {
        let size = |index: usize| {
            Some(u32::from_ne_bytes(*bytes.get(SIZES_OFFSET + 4 * index..)?.first_chunk()?))
        };
        let [buffers, max_packet_bytes] = [size(0)?, size(1)?].map(u16::try_from);
        let layout = Layout {
            buffers: buffers.ok()?.into(),
            max_packet_bytes: max_packet_bytes.ok()?.into(),
        };
        (bytes.starts_with(&MAGIC) && bytes.len() == layout.bytes())
            .then_some(Self { bytes, layout })
    }

    fn leftovers(&self) -> Vec<Leftover> {
        let mut by_buffer: Vec<_> = (0..self.layout.buffers).map(|it| self.leftover(it)).collect();
        for receipt in (0..RECEIPT_COUNTS_OFFSETS.len()).flat_map(|list| self.receipts(list)) {
            if let Some(Some((_, leftover))) = by_buffer.get_mut(usize::from(receipt.buffer())) {
                leftover.served.push(receipt.recipient());
            }
        }
        let mut leftovers: Vec<_> = by_buffer.into_iter().flatten().collect();
        leftovers.sort_by_key(|&(serial, _)| serial);
        leftovers.into_iter().map(|(_, leftover)| leftover).collect()
    }

    /// What a buffer holds, with its serial number.
    fn leftover(&self, buffer: usize) -> Option<(u64, Leftover)> {
        let start = self.layout.buffer(buffer);
        if self.read(start + ADDRESS_OFFSET) == [0; 2] {
            return None;
        }
        let serial = u64::from_ne_bytes(self.read(self.layout.serial(buffer)));
        let length_offset = if self.read(start) == [0; 4] {
            // The run ended in `recvmmsg`, which writes the length elsewhere.
            let header = serial as usize % READ_BATCH * size_of::<libc::mmsghdr>();
            HEADERS_OFFSET + header + offset_of!(libc::mmsghdr, msg_len)
        } else {
            start + LENGTH_OFFSET
        };
        let length = u32::from_ne_bytes(self.read(length_offset)) as usize;
        let room = &self.bytes[start + PAYLOAD_OFFSET..][..self.layout.max_packet_bytes];
        let leftover = Leftover {
            port: u16::from_be_bytes(self.read(start + PORT_OFFSET)),
            from: address::decode(&self.read(start + ADDRESS_OFFSET)),
            // One that was too long is dropped by either run.
            payload: room.get(..length)?.into(),
            served: Vec::new(),
        };
        Some((serial, leftover))
    }

    fn receipts(&self, list: usize) -> impl Iterator<Item = Receipt> {
        let count = u32::from_ne_bytes(self.read(RECEIPT_COUNTS_OFFSETS[list])) as usize;
        let words = self.bytes[self.layout.receipts(list)..].as_chunks().0;
        words[..count.min(MAX_RECEIPTS)].iter().map(|&word| Receipt(u64::from_ne_bytes(word)))
    }

    fn read<const BYTES: usize>(&self, offset: usize) -> [u8; BYTES] {
        *self.bytes[offset..].first_chunk().expect("the memory is as long as its layout")
    }
}
