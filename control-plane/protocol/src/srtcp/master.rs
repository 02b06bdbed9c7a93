//! A master key as signalling gives it. No output or error of this file holds any part of one.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use utoipa::ToSchema;

/// TS 33.180 uses 4 and 8.
const LONGEST_MKI: usize = 16;

/// An SRTCP master key for AEAD_AES_128_GCM. Each field is written in hexadecimal.
#[derive(Clone, ToSchema)]
pub struct MasterKey {
    /// 16 octets.
    #[schema(value_type = String, write_only)]
    pub(super) key: [u8; 16],
    /// 12 octets.
    #[schema(value_type = String, write_only)]
    pub(super) salt: [u8; 12],
    /// The key's identifier, which ends each packet: up to 16 octets. None by default.
    #[schema(value_type = Option<String>, write_only)]
    pub(super) mki: Vec<u8>,
}

impl MasterKey {
    /// The key, salt and MKI, in the form that the API takes them.
    pub fn reveal(&self) -> BTreeMap<&'static str, String> {
        let hex = |octets: &[u8]| octets.iter().map(|octet| format!("{octet:02x}")).collect();
        [("key", hex(&self.key)), ("salt", hex(&self.salt)), ("mki", hex(&self.mki))].into()
    }

    fn from_hex(key: &str, salt: &str, mki: &str) -> Result<Self, &'static str> {
        let key = octets(key).and_then(|key| key.try_into().ok());
        let salt = octets(salt).and_then(|salt| salt.try_into().ok());
        let mki = octets(mki).filter(|mki| mki.len() <= LONGEST_MKI);
        Ok(Self {
            key: key.ok_or("the key must be 32 hexadecimal digits")?,
            salt: salt.ok_or("the salt must be 24 hexadecimal digits")?,
            mki: mki.ok_or("the MKI must be up to 16 pairs of hexadecimal digits")?,
        })
    }
}

fn octets(hex: &str) -> Option<Vec<u8>> {
    let digit = |letter: u8| char::from(letter).to_digit(16).map(|value| value as u8);
    let (pairs, []) = hex.as_bytes().as_chunks() else { return None };
    pairs.iter().map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?)).collect()
}

/// Reads `KEY SALT` or `KEY SALT MKI`, with any white space between.
impl FromStr for MasterKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_whitespace().collect::<Vec<&str>>()[..] {
            [key, salt] => Self::from_hex(key, salt, ""),
            [key, salt, mki] => Self::from_hex(key, salt, mki),
            _ => Err("expected a key, a salt and perhaps an MKI, in hexadecimal"),
        }
    }
}

impl<'de> Deserialize<'de> for MasterKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own messages quote the value or the name that they refuse.
        let fields = BTreeMap::<String, String>::deserialize(deserializer)
            .ok()
            .filter(|fields| fields.keys().all(|name| ["key", "salt", "mki"].contains(&&**name)))
            .ok_or_else(|| {
                D::Error::custom("expected the strings `key`, `salt` and perhaps `mki`")
            })?;
        let field = |name: &str| fields.get(name).map_or("", String::as_str);
        Self::from_hex(field("key"), field("salt"), field("mki")).map_err(D::Error::custom)
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("MasterKey(..)")
    }
}
