//! What a file's path says of its records: their tag, and the fields that they begin with.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use shmq_core::Origin;
use shmq_text::options::tag_of;
use shmq_text::reading::{Labels, Syntax};
use shmq_text::utf8::start_of;

use crate::config::FileInputConfig;

/// OpenTelemetry's and Elastic's name for it. `file` and `path` are keys of many loggers.
const PATH: &[u8] = b"log.file.path";
/// As much of a container's id as Docker shows, and gives it for a host name.
const SHORT_ID: usize = 12;

/// Whose log the kubelet has given a name.
#[derive(Debug, PartialEq)]
pub(super) struct Container<'a> {
    namespace: &'a str,
    pub(super) pod: &'a str,
    name: &'a str,
}

fn is_id(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|digit| digit.is_ascii_hexdigit())
}

impl<'a> Container<'a> {
    /// From `NAMESPACE_POD_UID/CONTAINER/0.log`, or `POD_NAMESPACE_CONTAINER-ID.log`. None of those has an underscore.
    pub(super) fn of(path: &'a Path) -> Option<Self> {
        let mut names = path.iter().rev().map(|name| name.to_str());
        let (stem, _) = names.next()??.rsplit_once(".log")?;
        let three = |text: &'a str| <[&str; 3]>::try_from(Vec::from_iter(text.split('_'))).ok();
        if stem.parse::<u32>().is_ok() {
            let (name, [namespace, pod, _]) = (names.next()??, three(names.next()??)?);
            return Some(Self { namespace, pod, name });
        }
        let [pod, namespace, name] = three(stem.rsplit_once('-').filter(|(_, id)| is_id(id))?.0)?;
        Some(Self { namespace, pod, name })
    }
}

/// From Docker's `ID-json.log`.
pub(super) fn docker_id(path: &Path) -> Option<&str> {
    let (id, _) = path.file_name()?.to_str()?.split_once("-json.log")?;
    is_id(id).then(|| &id[..SHORT_ID])
}

/// For the lines of the file at `path`, in a queue with this record `limit`.
pub(super) fn tag_and_labels(input: &FileInputConfig, path: &Path, limit: usize) -> (Vec<u8>, Labels) {
    let is_wrapped = input.reading.parse.is_some_and(Syntax::is_wrapped);
    let (own_tag, pairs) = match Container::of(path).filter(|_| is_wrapped) {
        Some(Container { namespace, pod, name }) => {
            let pairs = [("namespace", namespace), ("pod", pod), ("container", name)];
            (name.as_bytes(), pairs.map(|(key, value)| (key.as_bytes(), value.as_bytes())).to_vec())
        }
        None => (docker_id(path).map_or(tag_of(path), str::as_bytes), vec![(PATH, path.as_os_str().as_bytes())]),
    };
    // Only the smallest queues have no room for all of a value.
    let room = (limit / 2 - 64) / pairs.len();
    let labels = pairs.into_iter().map(|(key, value)| (key.into(), start_of(value, room).into())).collect();
    (input.tag.as_ref().map_or(start_of(own_tag, Origin::MAX_TAG), String::as_bytes).into(), Labels(labels))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_of_the_kubelets_names_give_the_container_and_others_do_not() {
        let wanted = Some(Container { namespace: "shop", pod: "web-7d9.logs-x2", name: "side-car" });
        let linked = format!("/var/log/containers/web-7d9.logs-x2_shop_side-car-{}.log", "0a".repeat(32));
        for path in ["/var/log/pods/shop_web-7d9.logs-x2_3f-1/side-car/12.log", &linked] {
            assert_eq!(Container::of(Path::new(path)), wanted);
        }
        for path in ["/0.log", "/var/log/a_b/c/0.log", "/var/log/a_b_c-1.log", "/a_b_c/d/e.log"] {
            assert_eq!(Container::of(Path::new(path)), None, "{path}");
        }
    }
}
