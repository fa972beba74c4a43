//! Lets a report gain fields that raid5 0.1 does not know.
//!
//! That release reads a report as postcard, where a further field would shift all the rest. A field that
//! is marked `#[serde(default, with = "json_only")]` takes no bytes there. Later programs exchange the
//! report as JSON, which has every field and passes over those that it does not know.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub fn serialize<T: Serialize, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
    if to.is_human_readable() { value.serialize(to) } else { to.serialize_unit() }
}

pub fn deserialize<'de, T: Deserialize<'de> + Default, D: Deserializer<'de>>(
    from: D,
) -> Result<T, D::Error> {
    if from.is_human_readable() {
        T::deserialize(from)
    } else {
        <()>::deserialize(from).map(|()| T::default())
    }
}
