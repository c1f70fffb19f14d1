//! Reading the keys `endpoint`, `headers` and `compression`. No error repeats a value, which may hold a secret.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use shmq_text::value;
use ureq::http::{HeaderName, HeaderValue, Uri, header};

use crate::values;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

pub type Headers = Vec<(HeaderName, HeaderValue)>;

/// An `http` or `https` URL. One without a path gets `default_path`.
pub fn parse_url(text: &str, default_path: &str) -> Option<Uri> {
    let uri: Uri = text.trim().parse().ok()?;
    let scheme = uri.scheme_str()?.to_ascii_lowercase();
    let authority = uri.authority()?;
    let has_sound_port = uri.port_u16().map_or(authority.as_str().ends_with(authority.host()), |port| port != 0);
    if !matches!(&*scheme, "http" | "https") || authority.host().is_empty() || !has_sound_port {
        return None;
    }
    let path = if uri.path() == "/" { default_path } else { uri.path() };
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{scheme}://{authority}{path}{query}").parse().ok()
}

/// What stands before the `@`, still percent-encoded.
pub fn credentials_in(url: &Uri) -> Option<&str> {
    url.authority()?.as_str().rsplit_once('@').map(|(credentials, _)| credentials)
}

/// `SCHEME://HOST:PORT`, which holds no secret.
pub fn origin_of(url: &Uri) -> String {
    let server = url.authority().and_then(|authority| authority.as_str().rsplit('@').next());
    format!("{}://{}", url.scheme_str().unwrap_or_default(), server.unwrap_or_default())
}

pub fn headers<'de, D: Deserializer<'de>>(input: D) -> Result<Headers, D::Error> {
    let own = [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_LENGTH, header::TRANSFER_ENCODING];
    let check = |(name, value): (String, String)| match (name.parse(), HeaderValue::try_from(value.trim())) {
        (Ok(parsed), _) if own.contains(&parsed) => Err(format!("the sink sets header {name:?} itself; remove it")),
        (Ok(parsed), Ok(value)) if value.to_str().is_ok() => Ok((parsed, value)),
        (Ok(_), _) => Err(format!("the value of header {name:?} cannot be sent; expected one line of ASCII")),
        (Err(_), _) => Err(format!("{name:?} is not a header's name; expected one such as Authorization")),
    };
    BTreeMap::deserialize(input)?.into_iter().map(check).collect::<Result<_, _>>().map_err(Error::custom)
}

/// Whether it is gzip.
pub fn compression<'de, D: Deserializer<'de>, U: From<bool>>(input: D) -> Result<U, D::Error> {
    let choose = |text: &str| value::one_of(text, "a compression", &[("gzip", true), ("none", false)]);
    values::with(input, "\"gzip\" or \"none\"", choose)
}
