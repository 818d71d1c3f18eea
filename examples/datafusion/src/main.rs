//! Writes a table as Parquet files to a 4+2 volume, loses two of its six backends, and queries it.
//!
//!     cargo run --manifest-path examples/datafusion/Cargo.toml

use std::error::Error;
use std::fs;
use std::sync::Arc;

use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use mendfs_object_store::Builder;
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const WRITE: &str = "
    COPY (SELECT value AS id, value % 3 AS shop, value * 7919 % 1000 AS cents FROM range(300000))
    TO 'mendfs://pool/sales/' STORED AS PARQUET";

const QUERY: &str = "
    SELECT shop, count(*) AS sales, sum(cents) AS cents, max(id) AS latest
    FROM sales GROUP BY shop ORDER BY shop";

/// A session in which `mendfs://pool/` names the volume.
fn session(store: Arc<dyn ObjectStore>) -> Result<SessionContext> {
    let context = SessionContext::new();
    context.register_object_store(ObjectStoreUrl::parse("mendfs://pool")?.as_ref(), store);
    Ok(context)
}

async fn query_with_two_backends_gone() -> Result<String> {
    let scratch = tempfile::tempdir()?;
    let folders: Vec<_> = (1..=6).map(|disk| scratch.path().join(format!("disk{disk}"))).collect();
    let mut backends: Vec<Arc<dyn ObjectStore>> = Vec::new();
    for folder in &folders {
        fs::create_dir(folder)?;
        backends.push(Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)));
    }
    let state = scratch.path().join("state");
    let volume = Builder::from_stores(backends, &state);

    let writer = Arc::new(volume.clone().create().await?);
    session(writer.clone())?.sql(WRITE).await?.collect().await?;
    writer.close().await?;

    // The local index goes too, so the answer can come only from the four backends that are left.
    for lost in [&folders[0], &folders[1], &state] {
        fs::remove_dir_all(lost)?;
        println!("lost {}", lost.display());
    }

    let reader = Arc::new(volume.follow().await?);
    let context = session(reader.clone())?;
    context.register_parquet("sales", "mendfs://pool/sales/", ParquetReadOptions::new()).await?;
    let rows = context.sql(QUERY).await?.collect().await?;
    reader.close().await?;
    Ok(pretty_format_batches(&rows)?.to_string())
}

#[tokio::main]
async fn main() -> Result<()> {
    println!("{}", query_with_two_backends_gone().await?);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_answer_is_that_of_the_rows_written() -> Result<()> {
    let table = query_with_two_backends_gone().await?;
    let numbers = |line: &str| -> Vec<i64> {
        line.split('|').filter_map(|cell| cell.trim().parse().ok()).collect()
    };
    let rows: Vec<_> = table.lines().map(numbers).filter(|row| !row.is_empty()).collect();
    let expected = [0, 1, 2].map(|shop| {
        let cents = (shop..300_000).step_by(3).map(|id| id * 7919 % 1000).sum();
        vec![shop, 100_000, cents, 299_997 + shop]
    });
    assert_eq!(rows, expected, "{table}");
    Ok(())
}
