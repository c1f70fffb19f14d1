//! Appending bytes.

use std::borrow::Cow;

use nix::libc::{EIO, EPIPE};
use pyo3::exceptions::{PyOSError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyString;
use shmq_core::AppendError;

use crate::convert::level_named;
use crate::ending::has_ended_by_now;
use crate::lasting::LastingProducer;
use crate::record::Record;
use crate::values::{push_field, utf8};
use crate::wait::{self, Waited};

#[pyclass(frozen, module = "shmq._native")]
pub struct Producer {
    pub producer: LastingProducer,
    pub max_record: usize,
}

#[pymethods]
impl Producer {
    /// Appends a record with plain fields, after waiting up to `seconds` for room. Returns the cause
    /// if the record is counted as dropped.
    fn append(
        &self,
        py: Python<'_>,
        message: &[u8],
        level: &str,
        fields: Vec<(Bound<'_, PyString>, Bound<'_, PyAny>)>,
        seconds: f64,
    ) -> PyResult<Option<String>> {
        let mut record = Record::new(level_named(level)?, Cow::Borrowed(message), self.max_record);
        for (key, value) in &fields {
            push_field(&mut record, &utf8(key)?, value)
                .map_err(|_| PyTypeError::new_err(format!("the field {key:?} is not made of built-in values")))?;
        }
        match wait::append(py, &self.producer, &record, seconds) {
            Waited::Interrupted(raised) => Err(raised),
            _ if has_ended_by_now(&self.producer) => {
                Err(PyOSError::new_err((EPIPE, "cannot append: the queue has ended with its collect() block")))
            }
            Waited::Finished(Ok(())) => Ok(None),
            Waited::Finished(Err(error @ (AppendError::Full | AppendError::NoLane))) => Ok(Some(error.to_string())),
            Waited::Finished(Err(error @ AppendError::TooLarge { .. })) => {
                Err(PyValueError::new_err(format!("the record is {error}")))
            }
            Waited::Finished(Err(error)) => Err(PyOSError::new_err((EIO, error.to_string()))),
        }
    }

    fn flush(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        Ok(wait::in_slices(py, seconds, |slice| self.producer.flush(Some(slice)).then_some(()))?.is_some())
    }

    fn dropped(&self) -> u64 {
        self.producer.dropped()
    }
}
