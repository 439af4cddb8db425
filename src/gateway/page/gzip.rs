//! Decompressing a gzip page as it arrives, and compressing it again with the script in it.

use std::io::{self, Write};

use bytes::Bytes;
use flate2::write::MultiGzDecoder;
use flate2::{Compress, Compression, Crc, FlushCompress, Status};

/// gzip's magic number and method, then flags, a time of zero, and "unknown system" (RFC 1952).
const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 255];
const FLAGS_AT: usize = 3;
const HAS_FILE_NAME: u8 = 8;

pub(super) struct Gzip {
    decoder: MultiGzDecoder<Vec<u8>>,
    encoder: Compress,
    checksum: Crc,
    has_header: bool,
    output: Vec<u8>,
}

impl Gzip {
    pub(super) fn new() -> Self {
        Self {
            decoder: MultiGzDecoder::new(Vec::new()),
            encoder: Compress::new(Compression::default(), false),
            checksum: Crc::new(),
            has_header: false,
            output: Vec::new(),
        }
    }

    /// Takes the next bytes from the backend, and returns the text that they complete.
    pub(super) fn decompress(&mut self, compressed: &[u8]) -> io::Result<Bytes> {
        self.decoder.write_all(compressed)?;
        self.decoder.flush()?;
        Ok(std::mem::take(self.decoder.get_mut()).into())
    }

    pub(super) fn compress(&mut self, text: &[u8]) -> io::Result<()> {
        self.deflate(text, FlushCompress::None)
    }

    /// Compresses `secret` with no reference to the text before or after it. Otherwise the page's size would
    /// show whether some text that a request chose matches the secret (the BREACH attack).
    pub(super) fn compress_separately(&mut self, secret: &[u8]) -> io::Result<()> {
        self.deflate(&[], FlushCompress::Full)?;
        self.deflate(secret, FlushCompress::Full)
    }

    /// Makes everything so far readable by the browser.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.deflate(&[], FlushCompress::Sync)
    }

    /// Ends the stream. It fails if the backend's own stream was cut short.
    pub(super) fn finish(&mut self) -> io::Result<()> {
        if !self.write_header() {
            return Ok(());
        }
        self.decoder.try_finish()?;
        self.deflate(&[], FlushCompress::Finish)?;
        self.output
            .extend([self.checksum.sum(), self.checksum.amount()].map(u32::to_le_bytes).as_flattened());
        Ok(())
    }

    pub(super) fn take_output(&mut self) -> Bytes {
        std::mem::take(&mut self.output).into()
    }

    fn deflate(&mut self, mut text: &[u8], flush: FlushCompress) -> io::Result<()> {
        if !self.write_header() {
            return Ok(());
        }
        self.checksum.update(text);
        loop {
            self.output.reserve(text.len() / 4 + 1024);
            let read_before = self.encoder.total_in();
            let status = self.encoder.compress_vec(text, &mut self.output, flush)?;
            let read = usize::try_from(self.encoder.total_in() - read_before).unwrap_or(usize::MAX);
            text = text.get(read..).unwrap_or_default();
            // A full buffer means that the encoder may have more to write.
            if status == Status::StreamEnd || (text.is_empty() && self.output.len() < self.output.capacity())
            {
                return Ok(());
            }
        }
    }

    /// Writes our gzip header, once. Returns false until the backend's header has arrived. The file name in
    /// that is copied, because Django hides a page's size with a name of random length.
    fn write_header(&mut self) -> bool {
        if !self.has_header
            && let Some(theirs) = self.decoder.header()
        {
            let mut header = HEADER.to_vec();
            if let Some(name) = theirs.filename() {
                header[FLAGS_AT] = HAS_FILE_NAME;
                header.extend(name.iter().chain(&[0]));
            }
            self.output = header;
            self.has_header = true;
        }
        self.has_header
    }
}
