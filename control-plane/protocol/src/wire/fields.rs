//! Fields: an id, a length, a value, and zeros up to the next word (TS 24.581 9.1.3).

/// From this id on, the length takes two octets.
const FIRST_LONG_ID: u8 = 192;

/// How a type is written as a field's value.
pub(crate) trait FieldValue: Sized {
    /// `None` if the value is malformed.
    fn read(value: &[u8]) -> Option<Self>;
    fn write(&self, out: &mut Vec<u8>);
}

/// Yields each field's id and value, up to the end or to a field that runs past it.
pub(crate) struct FieldReader<'a>(pub &'a [u8]);

impl<'a> Iterator for FieldReader<'a> {
    type Item = (u8, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let (id, start, length) = match *self.0 {
            [id @ ..FIRST_LONG_ID, length, ..] => (id, 2, usize::from(length)),
            [id, high, low, ..] => (id, 3, usize::from(u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let value = self.0.get(start..start + length)?;
        self.0 = self.0.get((start + length).next_multiple_of(4)..).unwrap_or_default();
        Some((id, value))
    }
}

/// Appends one field, unless its value is too long for its length octets.
pub(crate) fn write_field(out: &mut Vec<u8>, id: u8, value: &impl FieldValue) {
    let start = out.len();
    let length_octets = if id < FIRST_LONG_ID { 1 } else { 2 };
    let value_start = start + 1 + length_octets;
    out.push(id);
    out.resize(value_start, 0);
    value.write(out);
    let length = out.len() - value_start;
    if length >> (8 * length_octets) != 0 {
        out.truncate(start);
        return;
    }
    let length = length.to_be_bytes();
    out[start + 1..value_start].copy_from_slice(&length[length.len() - length_octets..]);
    out.resize(out.len().next_multiple_of(4), 0);
}

/// Declares a service's fields: a struct of options, and its reading and writing by id.
///
/// Fields are written in the order of the table.
macro_rules! field_table {
    (
        $(#[$struct_doc:meta])*
        pub struct $table:ident {
            $($(#[$doc:meta])* $id:literal => $name:ident: $type:ty,)*
        }
    ) => {
        $(#[$struct_doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct $table {
            $($(#[$doc])* pub $name: Option<$type>,)*
        }

        impl $table {
            /// Takes in one field. An unknown, malformed or repeated one is skipped
            /// (TS 24.581 9.1.4).
            fn read_field(&mut self, id: u8, value: &[u8]) {
                match id {
                    $($id if self.$name.is_none() => {
                        self.$name = $crate::wire::FieldValue::read(value);
                    })*
                    _ => {}
                }
            }

            /// Appends every field. After each, `amend` is told where it starts, and may change it.
            fn write_fields(&self, out: &mut Vec<u8>, mut amend: impl FnMut(&mut Vec<u8>, usize)) {
                $(if let Some(value) = &self.$name {
                    let start = out.len();
                    $crate::wire::write_field(out, $id, value);
                    amend(out, start);
                })*
            }
        }
    };
}

pub(crate) use field_table;
