//! Variable-length integers, and compressed blocks with checksums.

use super::error::{Result, damaged};
use std::cell::RefCell;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::CParameter;

/// No block is written larger, so a header that claims more is damaged.
const LARGEST_BLOCK: u64 = 1 << 32;

pub(super) fn push_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
pub(super) fn take_varint(bytes: &mut &[u8]) -> Result<u64> {
    let mut value = 0;
    for shift in (0..63).step_by(7) {
        let Some((&byte, rest)) = bytes.split_first() else { break };
        *bytes = rest;
        value |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(damaged("a number in a block is cut short"))
}

/// Bytes that follow their length.
pub(super) fn take_bytes<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8]> {
    let length = usize::try_from(take_varint(bytes)?).unwrap_or(usize::MAX);
    bytes.split_off(..length).ok_or_else(|| damaged("a block is cut short"))
}

pub(super) fn push_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    push_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

thread_local! {
    // Making a context costs more than a small block does.
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub(super) fn compress(bytes: &[u8]) -> Result<Vec<u8>> {
    compress_at(zstd::DEFAULT_COMPRESSION_LEVEL, bytes)
}

/// Finds only long repeats, so that unpacking costs little more than a copy.
pub(super) fn compress_lightly(bytes: &[u8]) -> Result<Vec<u8>> {
    compress_at(-100, bytes)
}

fn compress_at(level: i32, bytes: &[u8]) -> Result<Vec<u8>> {
    COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.set_parameter(CParameter::CompressionLevel(level))?;
        compressor.include_checksum(true)?;
        Ok(compressor.compress(bytes)?)
    })
}

pub(super) fn decompress(block: &[u8]) -> Result<Vec<u8>> {
    let size = zstd::zstd_safe::get_frame_content_size(block).ok().flatten().filter(|&size| size < LARGEST_BLOCK);
    let mut bytes = Vec::new();
    size.and_then(|size| bytes.try_reserve_exact(size as usize).ok())
        .ok_or_else(|| damaged("a block has no valid header"))?;
    let unpacked = DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress_to_buffer(block, &mut bytes));
    unpacked.map(|_| bytes).map_err(|_| damaged("a block fails its checksum"))
}

pub(super) fn checksum(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}
