//! The XDP program that passes every packet. Many drivers send in zero-copy mode only while some
//! program is attached.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::errno::Errno;

// From linux/bpf.h and linux/if_link.h.
const BPF_PROG_LOAD: i32 = 5;
const BPF_LINK_CREATE: i32 = 28;
const BPF_PROG_TYPE_XDP: u32 = 6;
const BPF_XDP: u32 = 37;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;
const XDP_PASS: i32 = 2;
const MOVE_IMMEDIATE: u8 = 0xb7;
const EXIT: u8 = 0x95;

#[repr(C)]
struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

#[repr(C)]
struct Load {
    program_type: u32,
    instruction_count: u32,
    instructions: u64,
    licence: u64,
}

#[repr(C)]
struct Attach {
    program: u32,
    interface: u32,
    attach_type: u32,
    flags: u32,
}

/// The program stays attached until the result is closed, even by a crash. There is no result if
/// the interface has a program already, which serves as well.
pub(super) fn attach_pass_all(interface: u32) -> io::Result<Option<OwnedFd>> {
    let instructions = [(MOVE_IMMEDIATE, XDP_PASS), (EXIT, 0)]
        .map(|(opcode, immediate)| Instruction { opcode, registers: 0, offset: 0, immediate });
    let load = Load {
        program_type: BPF_PROG_TYPE_XDP,
        instruction_count: instructions.len() as u32,
        instructions: instructions.as_ptr() as u64,
        licence: c"".as_ptr() as u64,
    };
    let program = create(BPF_PROG_LOAD, &load)?;
    let program_number = program.as_raw_fd() as u32;
    let attach = Attach {
        program: program_number,
        interface,
        attach_type: BPF_XDP,
        flags: XDP_FLAGS_DRV_MODE,
    };
    match create(BPF_LINK_CREATE, &attach) {
        Err(Errno::EBUSY) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

/// Runs one of the two commands above. Both only read their attributes, and return a descriptor.
fn create<T>(command: i32, attributes: &T) -> nix::Result<OwnedFd> {
    // SAFETY: the kernel reads `attributes` and what they point to, and reports a bad pointer.
    let file = unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>())
    };
    // SAFETY: the descriptor is new, and nothing else owns it.
    Errno::result(file).map(|file| unsafe { OwnedFd::from_raw_fd(file as i32) })
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use mcdist_testkit::{Namespace, need_namespaces};

    use super::*;

    fn eventually(condition: impl Fn() -> bool) -> bool {
        (0..3000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            condition()
        })
    }

    #[test]
    fn the_program_passes_traffic_yields_to_another_and_goes_with_its_owner() {
        if !need_namespaces() {
            return;
        }
        let (near, far) = (Namespace::create(), Namespace::create());
        near.link("wire", &["10.0.0.1/24"], &far, &["10.0.0.2/24"]);
        let attach = || near.enter(|| attach_pass_all(nix::net::if_::if_nametoindex("wire")?));
        let is_attached = || near.run("ip link show wire").contains("prog/xdp");

        let link = attach().unwrap();
        assert!(link.is_some() && is_attached());
        assert!(attach().unwrap().is_none());
        let listener = near.enter(|| UdpSocket::bind("10.0.0.1:5000")).unwrap();
        listener.set_nonblocking(true).unwrap();
        far.enter(|| UdpSocket::bind("10.0.0.2:0")?.send_to(b"passed", "10.0.0.1:5000")).unwrap();
        assert!(eventually(|| listener.recv(&mut [0; 16]).is_ok()));
        drop(link);
        assert!(eventually(|| !is_attached()));
    }
}
