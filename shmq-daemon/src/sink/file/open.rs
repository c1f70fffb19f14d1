//! From the settings to the sink that the path calls for.

use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use super::failure::{explain, is_transient};
use super::router::Router;
use super::settings::FileSettings;
use super::template::Template;
use super::writer::Writer;
use crate::sink::stream::Stream;
use crate::sink::syslog::Address;
use crate::sink::{Settings, Sink, descriptor};

impl Settings for FileSettings {
    fn name(&self) -> String {
        format!("file {}", self.path.display())
    }

    fn finish(&mut self, folder: &Path) -> Result<(), String> {
        crate::values::check_path(&self.path)?;
        if self.rotate_size.is_some_and(|size| size < 1024) {
            return Err("`rotate_size` is less than 1KiB; give it a unit, or leave it out".into());
        }
        if !self.rotates() && (self.keep.is_some() || self.compress) {
            let remedy = "add `rotate_size`, `rotate_age` or `rotate_at`";
            return Err(format!("`keep` and `compress` apply to rotated files; {remedy}"));
        }
        self.set_absolute_path(folder.join(&self.path).components().collect());
        Template::new(self, "queue").map(drop)
    }

    fn destination(&self) -> Option<Address> {
        descriptor::peer_of(descriptor::named_by(&self.path)?).map(Address::Unix)
    }

    fn files(&self, queue: &str) -> Option<PathBuf> {
        Template::new(self, queue).ok().map(|template| template.identity())
    }

    fn is_inherited(&self) -> bool {
        crate::sink::descriptor::named_by(&self.path).is_some()
    }

    fn is_on_disk(&self) -> bool {
        !self.is_inherited()
    }

    fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        let template = Template::new(self, queue)?;
        if template.is_fixed() {
            return Self { path: template.base().into(), ..self.clone() }.open_one(queue);
        }
        if self.is_strict {
            // The `.` makes it fail for anything but a folder.
            access(&template.base().join("."), AccessFlags::W_OK).map_err(|errno| explain(errno.into()).cause)?;
        }
        Ok(Box::new(Router::new(queue, Self { is_strict: false, ..self.clone() }, template)))
    }
}

impl FileSettings {
    /// For a path without placeholders.
    fn open_one(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        if let Some(number) = descriptor::named_by(&self.path) {
            if self.rotates() {
                tracing::warn!(
                    "queue {queue:?}: {} is the daemon's descriptor {number}, so it is not rotated",
                    self.name()
                );
            }
            let output = descriptor::output(number).map_err(|error| error.to_string())?;
            return Ok(Box::new(Stream::new(queue, self.format, output)));
        }
        let mut writer = Writer::new(queue, self);
        match writer.open() {
            Ok(()) => {}
            Err(error) if self.is_strict && !is_transient(&error) => return Err(explain(error).cause),
            Err(error) => tracing::warn!("queue {queue:?}: cannot open {} yet: {}", self.name(), explain(error).cause),
        }
        Ok(Box::new(writer))
    }
}
