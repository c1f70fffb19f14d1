//! Copying some of a batch's entries, so that they can be kept without the memory of the others.

use super::contents::{Body, Contents, Run, split_frame};

impl Contents {
    /// The entries for which `is_kept`, which is called once for each in turn, says so.
    pub(crate) fn select(&self, mut is_kept: impl FnMut() -> bool) -> Self {
        let mut kept = Self::default();
        for run in &self.runs {
            let body = match run.body {
                Body::Records { start, len, dating, .. } => {
                    let mut frames = &self.bytes[start..start + len];
                    let start = kept.bytes.len();
                    let mut count = 0;
                    loop {
                        let from_here = frames;
                        if split_frame(&mut frames).is_none() {
                            break;
                        }
                        if is_kept() {
                            kept.bytes.extend_from_slice(&from_here[..from_here.len() - frames.len()]);
                            count += 1;
                        }
                    }
                    if count == 0 {
                        continue;
                    }
                    Body::Records { start, len: kept.bytes.len() - start, count, dating }
                }
                Body::Loss { cause, count, total, time, whose, .. } if is_kept() => {
                    let whose = kept.add_origin(self.origins[whose as usize]);
                    Body::Loss { cause, count, total, time, whose, likely_whose: whose }
                }
                Body::Loss { .. } => continue,
            };
            let origin = kept.add_origin(self.origins[run.origin as usize]);
            kept.add(Run { origin, body, ..*run });
        }
        kept
    }
}
