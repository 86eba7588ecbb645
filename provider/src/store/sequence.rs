//! Several byte strings in one: each is preceded by its length, in four bytes with the lowest first.

use anyhow::{Context, Result};

/// No item may be longer than 4 GiB.
pub fn join<'a>(items: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut joined = Vec::new();
    for item in items {
        joined.extend((item.len() as u32).to_le_bytes());
        joined.extend(item);
    }
    joined
}

pub fn split(mut joined: &[u8]) -> Result<Vec<&[u8]>> {
    let mut items = Vec::new();
    while !joined.is_empty() {
        let (length, rest) = joined.split_first_chunk().context("it ends within a length")?;
        let length = u32::from_le_bytes(*length) as usize;
        let (item, rest) = rest.split_at_checked(length).context("it ends within an item")?;
        items.push(item);
        joined = rest;
    }
    Ok(items)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_come_back_and_a_cut_is_noticed() {
        let items = [&b"one"[..], b"", b"\0\xff"];
        let joined = join(items);
        assert_eq!(split(&joined).unwrap(), items);
        assert!(split(&joined[..joined.len() - 1]).is_err());
        assert!(split(&joined[..9]).is_err());
    }
}
