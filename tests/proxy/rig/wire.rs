//! HTTP/1 messages as they cross a socket, read without the library under test.

use std::io::{self, BufRead, Read};

#[derive(Clone, Debug, Default)]
pub struct Message {
    pub start_line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

fn line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line)?;
    let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}

fn fields(input: &mut impl BufRead) -> io::Result<Vec<(String, String)>> {
    let mut fields = Vec::new();
    while let Some((name, value)) = line(input)?.split_once(':') {
        fields.push((name.to_lowercase(), value.trim().to_owned()));
    }
    Ok(fields)
}

fn append(input: &mut impl Read, count: u64, body: &mut Vec<u8>) -> io::Result<()> {
    let read = input.take(count).read_to_end(body)?;
    if read as u64 == count { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

impl Message {
    pub fn read_head(input: &mut impl BufRead) -> io::Result<Self> {
        Ok(Self { start_line: line(input)?, headers: fields(input)?, ..Self::default() })
    }

    /// Reads the next chunk, and says whether more follow.
    pub fn read_chunk(&mut self, input: &mut impl BufRead) -> io::Result<bool> {
        let size = u64::from_str_radix(&line(input)?, 16).map_err(io::Error::other)?;
        append(input, size, &mut self.body)?;
        self.trailers = fields(input)?;
        Ok(size > 0)
    }

    /// Reads until the body has at least `length` bytes.
    pub fn read_body_to(&mut self, input: &mut impl BufRead, length: usize) -> io::Result<()> {
        while self.header("transfer-encoding").is_some()
            && self.body.len() < length
            && self.read_chunk(input)?
        {}
        append(input, length.saturating_sub(self.body.len()) as u64, &mut self.body)
    }

    /// Reads the rest. Only a reply can end with the connection.
    pub fn read_body(&mut self, input: &mut impl BufRead) -> io::Result<()> {
        if self.header("transfer-encoding").is_some() {
            while self.read_chunk(input)? {}
        } else if let Some(length) = self.header("content-length") {
            self.read_body_to(input, length.parse().map_err(io::Error::other)?)?;
        } else if self.start_line.starts_with("HTTP/") {
            input.read_to_end(&mut self.body)?;
        }
        Ok(())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.lines(name).first().copied()
    }

    pub fn lines(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(has, _)| has == name)
            .map(|(_, value)| value.as_str())
            .collect()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn word(&self, index: usize) -> &str {
        self.start_line.split(' ').nth(index).unwrap_or_default()
    }
}
