//! File systems that last as long as a test.

use std::path::PathBuf;

use crate::site::Site;

/// It is unmounted when this is dropped.
pub struct Mount<'a>(&'a Site, PathBuf);

pub fn sh(site: &Site, script: &str) {
    assert!(site.command("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

impl<'a> Mount<'a> {
    pub fn new(site: &'a Site, what: &str, folder: &str) -> Self {
        sh(site, &format!("mkdir -p {folder}; mount {what} {folder}"));
        Self(site, site.path(folder))
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("umount").arg("--lazy").arg(&self.1).status();
    }
}
