//! Two nodes find each other, and one reads what the other wrote.

use std::error::Error;
use std::time::Duration;

use swimlist::{Config, InfoStore, Memberlist};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let config = Config::lan().label("demo").bind(([127, 0, 0, 1], 0));
    let (store_1, store_2) = (InfoStore::new(), InfoStore::new());
    let db_1 =
        Memberlist::builder(config.clone().name("db-1")).delegate(store_1.clone()).start().await?;
    let db_2 = Memberlist::builder(config.name("db-2")).delegate(store_2.clone()).start().await?;

    db_2.join([db_1.local_member().addr()]).await?;
    for member in db_2.members() {
        println!("{} is at {}", member.name(), member.addr());
    }

    store_1.add_info("load/db-1", "0.42", Some(Duration::from_secs(60)))?;
    let change = store_2.watch("load/").next().await.ok_or("the store is gone")?;
    println!("db-2 reads {} = {}", change.info().key(), change.info().value().escape_ascii());

    db_2.leave().await?;
    Ok(())
}
