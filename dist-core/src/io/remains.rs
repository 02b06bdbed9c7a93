//! What an earlier run has left in its shards' memory.

#![forbid(unsafe_code)]

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::net::SocketAddr;
use std::os::unix::fs::FileExt;

use super::layout::{
    ADDRESS_OFFSET, HEADERS_OFFSET, LENGTH_OFFSET, Layout, MAGIC, MAX_RECEIPTS, MAX_SEAMS,
    PAYLOAD_OFFSET, PORT_OFFSET, READ_BATCH, RECEIPT_COUNTS_OFFSETS, SEAM_COUNT_OFFSET, SEAM_WORDS,
    SIZES_OFFSET,
};
use super::seams::{self, Clock};
use super::{Receipt, Recipient, address};
use crate::types::splicer::Seam;

#[derive(Default)]
pub(crate) struct Remains {
    /// Shard by shard, in the order in which they were read.
    pub(crate) leftovers: Vec<Leftover>,
    /// By the receiver and the SSRC of each spliced stream.
    pub(crate) seams: HashMap<(Recipient, u32), Seam>,
}

/// A datagram that had been read, and not finished with.
pub(crate) struct Leftover {
    /// Where it arrived, in the family of `from`.
    pub(crate) port: u16,
    pub(crate) from: SocketAddr,
    pub(crate) payload: Vec<u8>,
    /// Those who have had their copies.
    pub(crate) served: Vec<Recipient>,
}

impl Remains {
    /// Adds those of one shard, unless its memory is of another version or has been taken before.
    pub(crate) fn take_from(&mut self, file: &File) -> io::Result<()> {
        if read(file, 0)? != MAGIC {
            return Ok(());
        }
        // Should this run end before its own memory is kept, the next must not send them again.
        file.write_all_at(&[0; MAGIC.len()], 0)?;
        let layout = Layout {
            buffers: read_number(file, SIZES_OFFSET)?,
            max_packet_bytes: read_number(file, SIZES_OFFSET + 4)?,
        };
        let memory = Memory { file, layout };
        self.leftovers.extend(memory.leftovers()?);
        let count = read_number(file, SEAM_COUNT_OFFSET)?.min(MAX_SEAMS);
        let (words, clock) = (memory.words(layout.seam(0), count * SEAM_WORDS)?, Clock::new());
        let seams = words.as_chunks().0.iter().filter_map(|&words| seams::read(words, &clock));
        self.seams.extend(seams.map(|(recipient, seam)| ((recipient, seam.ssrc()), seam)));
        Ok(())
    }
}

/// What precedes a buffer's payload.
type Head = [u8; PAYLOAD_OFFSET];

struct Memory<'a> {
    file: &'a File,
    layout: Layout,
}

impl Memory<'_> {
    fn leftovers(&self) -> io::Result<Vec<Leftover>> {
        let serials = self.words(self.layout.serial(0), self.layout.buffers)?;
        let mut lent: Vec<_> = serials.into_iter().zip(0..).filter(|it| it.0 != 0).collect();
        lent.sort_unstable();
        let (mut leftovers, mut places) = (Vec::new(), HashMap::new());
        for (serial, buffer) in lent {
            let head = read(self.file, self.layout.buffer(buffer))?;
            // The kernel had not got to this one, nor so to any later one.
            if field(&head, ADDRESS_OFFSET) == [0; 2] {
                break;
            }
            if let Some(leftover) = self.leftover(buffer, serial, &head)? {
                places.insert(buffer, leftovers.len());
                leftovers.push(leftover);
            }
        }
        for (list, offset) in RECEIPT_COUNTS_OFFSETS.into_iter().enumerate() {
            let count = read_number(self.file, offset)?.min(MAX_RECEIPTS);
            for receipt in self.words(self.layout.receipts(list), count)?.into_iter().map(Receipt) {
                if let Some(&place) = places.get(&receipt.buffer().into()) {
                    leftovers[place].served.push(receipt.recipient());
                }
            }
        }
        Ok(leftovers)
    }

    fn leftover(&self, buffer: usize, serial: u64, head: &Head) -> io::Result<Option<Leftover>> {
        let length = if field(head, 0) == [0; 4] {
            // The run ended in `recvmmsg`, which writes the length elsewhere.
            let header = HEADERS_OFFSET + serial as usize % READ_BATCH * size_of::<libc::mmsghdr>();
            read_number(self.file, header + offset_of!(libc::mmsghdr, msg_len))?
        } else {
            u32::from_ne_bytes(field(head, LENGTH_OFFSET)) as usize
        };
        // That run would have dropped it too.
        if length > self.layout.max_packet_bytes {
            return Ok(None);
        }
        let mut payload = vec![0; length];
        self.file
            .read_exact_at(&mut payload, (self.layout.buffer(buffer) + PAYLOAD_OFFSET) as u64)?;
        let port = u16::from_be_bytes(field(head, PORT_OFFSET));
        let from = address::decode(&field(head, ADDRESS_OFFSET));
        Ok(Some(Leftover { port, from, payload, served: Vec::new() }))
    }

    fn words(&self, offset: usize, count: usize) -> io::Result<Vec<u64>> {
        let mut bytes = vec![0; 8 * count];
        self.file.read_exact_at(&mut bytes, offset as u64)?;
        Ok(bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect())
    }
}

fn field<const BYTES: usize>(head: &Head, offset: usize) -> [u8; BYTES] {
    std::array::from_fn(|index| head[offset + index])
}

fn read<const BYTES: usize>(file: &File, offset: usize) -> io::Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    file.read_exact_at(&mut bytes, offset as u64)?;
    Ok(bytes)
}

fn read_number(file: &File, offset: usize) -> io::Result<usize> {
    Ok(u32::from_ne_bytes(read(file, offset)?) as usize)
}
